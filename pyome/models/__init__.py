"""The statistical models that users build."""
