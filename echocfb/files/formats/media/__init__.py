"""Everything that goes through PyAV, which is slow to load: import these modules where they are used."""
