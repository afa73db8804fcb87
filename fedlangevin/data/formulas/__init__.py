"""From a formula and the sites' tables to each site's design matrix."""
