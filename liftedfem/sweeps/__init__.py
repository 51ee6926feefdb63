"""One site under many costs: `sweep`, and the phases that it finds."""
