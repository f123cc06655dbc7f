"""What every suite shares: the protocol, the peers, the timing and the report."""
