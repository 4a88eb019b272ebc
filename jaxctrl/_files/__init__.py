"""Reading models and states from files, and writing plans to them."""
