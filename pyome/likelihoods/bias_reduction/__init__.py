"""Adjusted scores that reduce the bias of the estimate, such as Firth's."""
