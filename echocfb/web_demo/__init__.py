"""`echocfb demo --web`: a page that runs the exported package, and the server that hands it out."""
