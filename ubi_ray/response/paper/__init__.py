"""The paper's fit of each driver alone, to compare with."""
