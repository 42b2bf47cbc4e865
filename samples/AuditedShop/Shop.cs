using Microsoft.EntityFrameworkCore;

namespace AuditedShop;

internal sealed class Shop(DbContextOptions<Shop> options) : DbContext(options)
{
    public DbSet<Order> Orders => Set<Order>();
}

internal sealed class Order
{
    public int Id { get; set; }

    public required string Item { get; set; }

    public string Status { get; set; } = "new";
}
