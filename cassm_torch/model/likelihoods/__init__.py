"""One file a likelihood. `registry` lists them."""
