"""Where steps run: the `pool` hands each to one of the `backends`, in which `process` runs it."""
