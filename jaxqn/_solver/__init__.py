"""The one solver that every method runs on. It knows no formula."""
