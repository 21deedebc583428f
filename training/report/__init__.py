"""`morf evaluate`, and the forms that its scores take."""
