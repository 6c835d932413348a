"""From the cells of a text file to an array, without the labels.

`cells` reads one cell, and `names` tells what a header calls a column. `body` finds the rows of
numbers between the titles and the closing lines. If they hold one coefficient each, `long` puts
them in their places. Otherwise `wide` leaves out the rows and columns that are labels.
"""
