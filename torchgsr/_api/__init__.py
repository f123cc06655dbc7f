"""One file for each public function. Each checks its input once, then delegates."""
