# A sweep's jobs side by side on one machine. Needs the `joblib` extra.
defaults:
  - joblib

n_jobs: 2
batch_size: 1
