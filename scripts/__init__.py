"""What rebuilds the bundled models and the manual's tables. README.md in this folder lists the scripts."""
