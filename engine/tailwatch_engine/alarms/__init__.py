"""Sequential detectors, their shared budget of false alarms, and the incidents they open."""
