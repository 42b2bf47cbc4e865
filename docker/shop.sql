create table products (id int primary key, name text not null, price numeric(8, 2));
alter table products replica identity full;
insert into products values (1, 'Espresso cup', 7.50);
