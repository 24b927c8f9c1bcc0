"""Layer-wise healing: fits a converted model's attention to its source's."""
