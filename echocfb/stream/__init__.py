"""`echocfb stream`: the canceller as a child process, for programs in any language."""
