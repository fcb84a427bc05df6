"""What the scripts share: their command line, training runs, data sets, scoring, tables and timing."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]  # of the clone
