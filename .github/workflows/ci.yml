# The README's commands, on a fresh clone.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    # This image has rustup and `chromium`.
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-node@v5
        with:
          node-version: 22
          cache: npm
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cache/weir
            ~/.cargo/registry
          key: rust-${{ runner.os }}-${{ hashFiles('Cargo.lock') }}
          restore-keys: rust-${{ runner.os }}-

      - name: npm start, and the curl line that it prints
        shell: bash
        timeout-minutes: 25
        run: |
          log="$RUNNER_TEMP/start.log"
          touch "$log"
          npm start > "$log" &
          server=$!
          until grep -q '^weir ready on' "$log"; do
            kill -0 "$server"
            sleep 1
          done
          sh -c "$(grep '^curl ' "$log") --fail"
          kill "$server"
      - run: npm run -s check -- policy.toml
      - run: npm run lint
      - run: npm test
        if: ${{ !cancelled() }}
