"""What each test is: kernel, Gegenbauer weights and limit law. Pure mathematics."""
