"""The results of Ghandwani, Ghosh, Hastie and Owen, made again. `authors.csv` holds their means over 100 runs."""
