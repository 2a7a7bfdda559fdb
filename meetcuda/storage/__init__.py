"""Files: versioned formats, written atomically, with no pickle in any."""
