name: labels
