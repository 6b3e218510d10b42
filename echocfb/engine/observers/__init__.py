"""What watches the signals. An observer writes only to itself, and the controller reads what it saw."""
