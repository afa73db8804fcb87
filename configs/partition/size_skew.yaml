name: size_skew
