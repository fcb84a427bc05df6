# This file has been checked with actionlint, but it has never run on GitHub.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    # .ci/run installs the programs that some tests need only when it is root on Debian, as it is in this container.
    container: python:3.11-bookworm
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4  # for the test of the page in docs/browser
        with:
          node-version: 22
      - run: .ci/run
