"""Public corpora: fetched, checked, converted and split, so that ``data.root`` can name them."""
