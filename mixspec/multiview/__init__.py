"""Split the columns of a table into views, each with its own clustering of the rows."""
