"""Methods, which turn any problem and its observations into draws; `estimate`, which runs one; and its checks."""
