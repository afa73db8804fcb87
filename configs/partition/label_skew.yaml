name: label_skew
