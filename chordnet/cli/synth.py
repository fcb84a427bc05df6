"""Render MIDI with labels, and bare chord files, to labelled audio. The same command resumes.

chordnet synth --out clips --clips 200
chordnet synth midi_songs/ chord_files/ --drums drum_midi/ --out clips --clips 2000
chordnet synth midi_songs/ --as-written --out rendered
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

from chordnet.cli.common import complain, positive
from chordnet.errors import UsageError, one_of, within


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="*", type=Path, metavar="INPUT", help="files or folders (default: invented progressions)")
    add("--out", required=True, type=Path, metavar="DIR", help="gets each clip's .flac, .lab and .beats.txt")
    add("--clips", type=positive, help="how many (default: one for each input, and at least 12)")
    add("--seconds", type=float, default=30.0, help="the length of a clip (default: 30)")
    add(
        "--styles", help="any of band,mma,ensemble,guitar,comping,solo,single,none (default: all that the inputs allow)"
    )
    add("--drums", type=Path, metavar="DIR", help="MIDI drum tracks to use in place of plain beats")
    add("--soundfont", type=Path, action="append", metavar="FILE", help="may be repeated (default: Debian's three)")
    add("--kit", type=Path, action="append", metavar="FILE", help="a soundfont of drums alone; may be repeated")
    add("--voices", type=Path, metavar="DIR", help="unaccompanied singing, each take with a MIDI file of its notes")
    add("--built-in", action="store_true", help="use the built-in synthesiser, which needs no programs")
    add("--as-written", action="store_true", help="render each input whole, at its own times and without effects")
    add("--no-augment", action="store_true", help="leave out the singer, effects and detuning")
    add("--resonance", type=float, default=0.3, help="the share of clips with a ringing body or room (default: 0.3)")
    add("--sample-rate", type=positive, default=22050, help="default: 22050")
    add("--seed", type=int, default=0, help="runs with different seeds can share one folder")


def run(options: argparse.Namespace) -> int:
    from tqdm import tqdm

    from chordnet.synth import generate, render, tools
    from chordnet.synth.arrange import STYLES
    from chordnet.synth.material import find_voices, gather

    within("--seconds", options.seconds, 2, 120)
    within("--sample-rate", options.sample_rate, 8000, 96000)
    within("--resonance", options.resonance, 0, 1)
    within("--seed", options.seed, 0)
    material, problems = gather(options.inputs, options.drums)
    for problem in problems:
        complain(problem)
    sources = len(material.songs) + len(material.chord_files)
    if (options.inputs or options.as_written) and not sources:
        raise UsageError("there is no usable input: give MIDI files with labels of the same name, or chord files")
    possible = [s for s in STYLES if (s != "band" or material.songs) and not (s == "mma" and options.built_in)]
    styles = [one_of("--styles", s, STYLES) for s in options.styles.split(",")] if options.styles else possible
    if "band" in styles and not material.songs:
        raise UsageError("the band style needs MIDI files with labels of the same name")
    soundfonts: list[Path] = []
    if not options.built_in:
        tools.require_program("fluidsynth")
        soundfonts = options.soundfont or tools.default_soundfonts()
    if options.kit and options.built_in:
        raise UsageError("--kit is played by FluidSynth, so it cannot go with --built-in")
    material = replace(material, voices=find_voices(options.voices) if options.voices else (), kits=options.kit or ())
    for soundfont in (*soundfonts, *material.kits):
        render.check_soundfont(soundfont)
    if "mma" in styles and not options.as_written:
        tools.require_program("mma")
    common = {"material": material, "soundfonts": soundfonts, "sample_rate": options.sample_rate, "seed": options.seed}
    count = sources if options.as_written else options.clips or max(12, sources)
    if options.as_written:
        made = generate.as_written(options.out, **common)
    else:
        settings = {"styles": styles, "seconds": options.seconds, "augmented": not options.no_augment}
        made = generate.generate(options.out, count, resonance=options.resonance, **common, **settings)
    done = sum(1 for _ in tqdm(made, total=count, unit="clip", leave=False, disable=None))
    complain(f"{done} clips are in {options.out}")
    return int(bool(problems))
