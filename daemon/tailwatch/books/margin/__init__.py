"""From a book to the engine's model of its margin."""
