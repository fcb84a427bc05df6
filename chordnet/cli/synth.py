"""Render MIDI with labels, and bare chord files, to labelled audio. The same command resumes.

chordnet synth --out clips --clips 200
chordnet synth midi_songs/ chord_files/ --drums drum_midi/ --out clips --clips 2000
chordnet synth midi_songs/ --as-written --out rendered
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from chordnet.cli.common import complain, positive
from chordnet.errors import UsageError, one_of, within

if TYPE_CHECKING:
    from chordnet.synth.material import Material

_LEAST_CLIPS = 12  # unless --clips says otherwise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet synth``."""
    parser.add_argument(
        "inputs", nargs="*", type=Path, metavar="INPUT", help="files or folders (default: invented progressions)"
    )
    parser.add_argument(
        "--out", required=True, type=Path, metavar="DIR", help="gets each clip's .flac, .lab and .beats.txt"
    )
    parser.add_argument(
        "--clips", type=positive, help=f"how many (default: one for each input, and at least {_LEAST_CLIPS})"
    )
    parser.add_argument("--seconds", type=float, default=30.0, help="the length of a clip (default: 30)")
    parser.add_argument(
        "--styles", help="any of band,mma,ensemble,guitar,comping,solo,single,none (default: all that the inputs allow)"
    )
    parser.add_argument("--drums", type=Path, metavar="DIR", help="MIDI drum tracks to use in place of plain beats")
    parser.add_argument(
        "--soundfont", type=Path, action="append", metavar="FILE", help="may be repeated (default: Debian's three)"
    )
    parser.add_argument(
        "--kit", type=Path, action="append", metavar="FILE", help="a soundfont of drums alone; may be repeated"
    )
    parser.add_argument(
        "--voices", type=Path, metavar="DIR", help="unaccompanied singing, each take with a MIDI file of its notes"
    )
    parser.add_argument("--built-in", action="store_true", help="use the built-in synthesiser, which needs no programs")
    parser.add_argument(
        "--as-written", action="store_true", help="render each input whole, at its own times and without effects"
    )
    parser.add_argument("--no-augment", action="store_true", help="leave out the singer, effects and detuning")
    parser.add_argument(
        "--resonance", type=float, default=0.3, help="the share of clips with a ringing body or room (default: 0.3)"
    )
    parser.add_argument("--sample-rate", type=positive, default=22050, help="default: 22050")
    parser.add_argument("--seed", type=int, default=0, help="runs with different seeds can share one folder")


def _check_arguments(options: argparse.Namespace) -> None:
    within("--seconds", options.seconds, 2, 120)
    within("--sample-rate", options.sample_rate, 8000, 96000)
    within("--resonance", options.resonance, 0, 1)
    within("--seed", options.seed, 0)
    if options.kit and options.built_in:
        raise UsageError("--kit is played by FluidSynth, so it cannot go with --built-in")


def _styles(options: argparse.Namespace, material: Material) -> list[str]:
    """The styles that were asked for, or else all that the inputs and the synthesiser allow."""
    from chordnet.synth.arrange import STYLES

    if options.styles:
        styles = [one_of("--styles", style, STYLES) for style in options.styles.split(",")]
        if "band" in styles and not material.songs:
            raise UsageError("the band style needs MIDI files with labels of the same name")
        return styles

    styles = list(STYLES)
    if not material.songs:
        styles.remove("band")
    if options.built_in:
        styles.remove("mma")
    return styles


def _soundfonts(options: argparse.Namespace) -> list[Path]:
    """The soundfonts for FluidSynth to play. The built-in synthesiser has none."""
    from chordnet.synth import tools

    if options.built_in:
        return []

    tools.require_program("fluidsynth")
    return options.soundfont or tools.default_soundfonts()


def run(options: argparse.Namespace) -> int:
    """Render the clips that are still missing. The exit status is 1 if some input could not be used."""
    from tqdm import tqdm

    from chordnet.synth import generate, render, tools
    from chordnet.synth.material import find_voices, gather

    _check_arguments(options)
    material, problems = gather(options.inputs, options.drums)
    for problem in problems:
        complain(problem)

    source_count = len(material.songs) + len(material.chord_files)
    if (options.inputs or options.as_written) and source_count == 0:
        raise UsageError("there is no usable input: give MIDI files with labels of the same name, or chord files")

    styles = _styles(options, material)
    soundfonts = _soundfonts(options)
    voices = find_voices(options.voices) if options.voices else ()
    material = replace(material, voices=voices, kits=options.kit or ())
    for soundfont in (*soundfonts, *material.kits):
        render.check_soundfont(soundfont)

    if options.as_written:
        clip_count = source_count
        clips = generate.as_written(
            options.out,
            material=material,
            soundfonts=soundfonts,
            sample_rate=options.sample_rate,
            seed=options.seed,
        )
    else:
        if "mma" in styles:
            tools.require_program("mma")
        clip_count = options.clips or max(_LEAST_CLIPS, source_count)
        clips = generate.generate(
            options.out,
            clip_count,
            material=material,
            styles=styles,
            soundfonts=soundfonts,
            seconds=options.seconds,
            sample_rate=options.sample_rate,
            seed=options.seed,
            augmented=not options.no_augment,
            resonance=options.resonance,
        )

    written = list(tqdm(clips, total=clip_count, unit="clip", leave=False, disable=None))
    subject = "1 clip is" if len(written) == 1 else f"{len(written)} clips are"
    complain(f"{subject} in {options.out}")
    return 1 if problems else 0
