"""What follows a fit, beside lmerTest, pbkrtest, emmeans and lme4: their recorded answers, and their times."""
