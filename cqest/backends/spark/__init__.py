"""All talk with Spark, through its DataFrame and SQL APIs. It is imported only once a session is passed."""
