"""Rebuilds the bundled rhythm model from open data. Run it again to resume; finished steps are skipped."""

from __future__ import annotations

from measuring import billboard_with_bars, chordnet, parser_for, pop909, trained, unpacked

from chordnet.model.rhythm import BUNDLED_RHYTHM, find_rhythm_model

STYLES = "--styles=band,mma,ensemble,guitar,comping,solo,none"
CLIPS = (("train", 11, 1440), ("valid", 100, 144))  # the split whose songs are played, the seed, and how many


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--clips-only", action="store_true", help="stop before training")
    options = parser.parse_args()
    data, work = options.data, options.work
    billboard = billboard_with_bars(data, work)
    for split, seed, clips in CLIPS:
        sources = (pop909(data, work, split), billboard / split, "--drums", unpacked(data, "groove", work), STYLES)
        out = work / "rhythm-clips" / split
        if len(list(out.glob(f"s{seed}_*.flac"))) < clips:
            chordnet("synth", *sources, f"--seed={seed}", f"--clips={clips}", "--sample-rate=11025", "--out", out)
    if not options.clips_only:
        corpora = (f"data.root={work / 'rhythm-clips'}", f"data.extra=['{billboard}']", "data.extra_weights=[0.2]")
        find_rhythm_model(trained(work / "rhythm", "experiment=rhythm", *corpora)).save(BUNDLED_RHYTHM)


if __name__ == "__main__":
    main()
