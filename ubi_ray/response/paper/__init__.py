"""The paper's least-absolute-deviations fit of each driver alone, kept for comparison."""
