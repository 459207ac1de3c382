"""Tools for real glaciers: `flowline`, `bedmap`, and the `pretrained` network. The paper's method imports none."""
