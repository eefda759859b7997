"""The Tailwatch daemon and command line. Its Python modules are private; see `tailwatch_engine`."""
