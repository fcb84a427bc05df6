"""Rebuilds the bundled live model from open data. Run it again to resume; finished steps are skipped."""

from __future__ import annotations

from build_bundled import corpora
from clips import render
from measuring import chordnet, parser_for, trained

from chordnet.model.named import BUNDLED, LIVE

SETTINGS = (
    *("experiment=live", "frontend.channels=32", "augment.transpose=3", "augment.leak=0.25"),
    *("pretrain.epochs=1", "hmm.max_hours=3", "joint.epochs=3", "joint.scales=[]"),
)


def main() -> None:
    options = parser_for(__doc__).parse_args()
    data, work = options.data, options.work
    for batch in (0, 1):
        render(data, work, batch)
    run = trained(work / "live", *SETTINGS, *corpora(data, work, {"band/train": 0.7, "acoustic": 0.6}))
    chordnet("export", run, "--out", BUNDLED.with_stem(LIVE), "--overwrite")


if __name__ == "__main__":
    main()
