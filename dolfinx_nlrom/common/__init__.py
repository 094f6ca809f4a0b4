"""Small tools that every layer may use. They import nothing else from the package.

checks.py     Checks of simple arguments, with messages that name the argument.
warning.py    Warnings that point at the user's own line.
progress.py   How a long call shows that it is alive, and the package's logger.
timing.py     Where the time of the offline stage goes.
text.py       Users' names as plain text, in a terminal, in Matplotlib and in VTK.
machine.py    The memory, the cores and the threads that this process may use.
svd.py        A singular value decomposition with a fallback.
"""
