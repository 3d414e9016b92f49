"""From features to calibrated claim probability and severity."""
