"""Questions about the clusters once they are found."""
