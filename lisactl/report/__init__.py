"""What leaves lisactl for other readers: the HTML report, and systems for other tools."""
