"""One module per public function: check, encode, fit nuisances, solve, label."""
