"""Studies of the source papers and of scaling. Each draws a figure and checks the claims that it illustrates."""
