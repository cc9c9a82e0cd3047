"""From fits to a study's questions: the measures of each wave, groups, and the pooled herd."""
