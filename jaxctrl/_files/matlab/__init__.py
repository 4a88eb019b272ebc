"""MAT files. The layouts are those of MathWorks' "MAT-File Format"."""
