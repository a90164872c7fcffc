"""Files: `readers` turns them into tables, and `storage` saves and loads fits."""
