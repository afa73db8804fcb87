name: pooled
