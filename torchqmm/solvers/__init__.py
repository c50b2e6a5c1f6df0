"""One driver, the methods that it runs, and the rules that stop them."""
