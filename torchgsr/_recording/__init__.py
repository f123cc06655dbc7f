"""What a call notes down for `explain`. Outside `explain`, nothing is kept."""
