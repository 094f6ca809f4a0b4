"""The time stamps that come with logged signals, which have to agree with the problem's step."""
