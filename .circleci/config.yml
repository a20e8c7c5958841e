version: 2.1

jobs:
  test:
    docker:
      - image: python:3.11-bookworm
    steps:
      - checkout
      - run: bash .ci/run

workflows:
  test:
    jobs:
      - test
