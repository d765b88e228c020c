"""Every format other than delimited text. `registry` lists them."""
