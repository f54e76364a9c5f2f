"""What all solution methods share: status, scaling, monitor and result."""
