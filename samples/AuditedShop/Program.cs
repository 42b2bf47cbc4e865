// A shop whose changes say who made them. Point cdc at the same database to see that in its events and its audit log.
// usage: AuditedShop --ConnectionStrings:Shop "Host=localhost;Username=app;Database=shop"
//        curl -X POST -H 'X-User: ann' 'localhost:5000/orders?item=cup'
using System.Security.Claims;
using AuditedShop;
using CdcService.EntityFrameworkCore;
using Microsoft.EntityFrameworkCore;

var builder = WebApplication.CreateBuilder(args);
var connection = builder.Configuration.GetConnectionString("Shop");
builder.Services.AddDbContextPool<Shop>(options => options.UseNpgsql(connection, npgsql => npgsql.EnableRetryOnFailure()));

// This one call is all that it takes. Its argument is optional, and adds members of the application's own.
builder.Services.AddAuditContext<Shop>((http, context) => context["ip"] = http.Connection.RemoteIpAddress?.ToString());

var app = builder.Build();

// This believes a header, to keep the sample short. A real application has UseAuthentication here.
app.Use((http, next) =>
{
    if (http.Request.Headers["X-User"] is [{ } name])
        http.User = new ClaimsPrincipal(new ClaimsIdentity([new Claim(ClaimTypes.Name, name)], "Header"));
    return next(http);
});

app.MapGet("/orders", (Shop shop) => shop.Orders.ToListAsync());
app.MapPost("/orders", async (Shop shop, string item) =>
{
    var order = new Order { Item = item };
    shop.Add(order);
    await shop.SaveChangesAsync();
    return order.Id;
});
app.MapPost("/orders/{id}/pay", (Shop shop, int id) =>
    shop.Orders.Where(order => order.Id == id).ExecuteUpdateAsync(order => order.SetProperty(o => o.Status, "paid")));
app.MapPost("/orders/{id}/ship", (Shop shop, int id) =>
    shop.Database.ExecuteSqlAsync($"""update "Orders" set "Status" = 'shipped' where "Id" = {id}"""));
app.MapDelete("/orders/{id}", (Shop shop, int id) => shop.Orders.Where(order => order.Id == id).ExecuteDeleteAsync());

// Work outside a request says itself who acts.
using (AuditContext.Begin(new() { ["user"] = "start-up" }))
await using (var scope = app.Services.CreateAsyncScope())
{
    var shop = scope.ServiceProvider.GetRequiredService<Shop>();
    await shop.Database.EnsureCreatedAsync();
    await shop.Orders.Where(order => order.Status == "shipped").ExecuteDeleteAsync();
}

await app.RunAsync();
