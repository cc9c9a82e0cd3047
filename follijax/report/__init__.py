"""Pictures, pages, tables and exports of results that exist already."""
